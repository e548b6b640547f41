"""Random streams, vector maths, and the compilation of users' functions and of our own loops."""
