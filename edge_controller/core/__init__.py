"""One cycle's decision: readings and messages in, set-points and a message out. No I/O."""
