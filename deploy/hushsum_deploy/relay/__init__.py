"""The relay, which joins members that can only dial out."""
