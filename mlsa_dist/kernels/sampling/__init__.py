"""The loops that draw coupled samples and reduce them."""
