"""What restoration and super-resolution share: the protocol, and the methods that serve both."""
