import os

from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")  # as in the workflow's jobs

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The files that run whole workflows go first, so that the two workers end together."""
    slow = [f"test_{name}.py" for name in "examples failures tutorial workflow auto api".split()]
    items.sort(key=lambda item: [*slow, item.path.name].index(item.path.name))
