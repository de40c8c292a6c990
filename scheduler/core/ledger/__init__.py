"""The facts that outlive a restart: claims, sharers, who is settled, loads. May import `network`."""
