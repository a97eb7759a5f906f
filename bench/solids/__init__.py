"""Steel solids with point loads: how good ``reduce`` is on them, by an independent gap."""
