"""Small first samples that find where a target lies, before any sample enters its estimate."""
