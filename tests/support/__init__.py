"""What the tests share: small stacks, campaigns, made-up maps and stand-in servers."""
