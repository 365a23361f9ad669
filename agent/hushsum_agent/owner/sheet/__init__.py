"""The sheet that an owner reads before deciding. It is made at the site, and never leaves it."""
