"""The programs that fit the bundled speech network, and the sounds that they make for it."""
