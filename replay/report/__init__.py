"""A comparison as one HTML page that needs no network and no script. `page.write_report` writes it.

Of `replay` it may import `compare`, `fitting`, `run`, `scoring` and `recording`.
"""
