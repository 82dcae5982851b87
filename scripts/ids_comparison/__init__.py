"""Makes traffic from Snort rules, for scripts/compare-ids. It shares no code with the IDS that it tests."""
