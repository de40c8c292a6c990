"""HTML pages that need no network and no script: `page` writes a comparison's, and `effect` a trial's.

Of `replay` it may import `compare`, `effect`, `fitting`, `run`, `scoring` and `recording`.
"""
