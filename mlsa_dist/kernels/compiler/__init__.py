"""From users' Python functions to machine code that runs many samples side by side."""
