"""Named datasets, the manifest loader and the simulators. `DATASETS.get(name)` is a dataset's loader."""

from myofuse.datasets.base import DATASETS

__all__ = ["DATASETS"]
