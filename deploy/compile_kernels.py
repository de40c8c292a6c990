"""Fill NUMBA_CACHE_DIR while the image is built, so that a new container serves without compiling."""

from itertools import product

from scheduler.core.planning.estimators import ESTIMATORS
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings
from scheduler.core.warm_up import warm_up
from scheduler.transport.kafka.clients.murmur import partitions_of

for policy, estimator, horizon in product(POLICIES, ESTIMATORS, (2, 3)):
    warm_up(Settings(policy=policy, estimator=estimator, horizon=horizon))
partitions_of([], 1)
