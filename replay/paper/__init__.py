"""The two experiments of Bayiz and Topcu's paper, and a third of ours. docs/paper.md has the findings.

Of `replay` it may import `guarding`, `optimum`, `run`, `scoring`, `sources` and `recording`.
"""
