"""What travels between processes, and when: messages, their encoding and their delivery."""

Buffer = bytes | bytearray | memoryview
