"""Fill NUMBA_CACHE_DIR while the image is built, so that a new container serves without compiling."""

from itertools import product

from scheduler.core.policies import POLICIES
from scheduler.core.settings import ESTIMATORS, Settings
from scheduler.core.warmup import warm_up

for policy, estimator, horizon in product(POLICIES, ESTIMATORS, (2, 3)):
    warm_up(Settings(policy=policy, estimator=estimator, horizon=horizon))
