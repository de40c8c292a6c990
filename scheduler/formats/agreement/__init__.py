"""Whether well-formed inputs fit together. If they do not, nothing fails and nothing is sent."""
