"""Three built-in data sets, and readers for the user's files. Nothing downloads."""

from jlrp.data._built_in import mnist, reviews, synthetic
from jlrp.data._dataset import Dataset, ReadOptions
from jlrp.data._load import load
from jlrp.data._tasks import Task, split

__all__ = ["Dataset", "ReadOptions", "Task", "load", "mnist", "reviews", "split", "synthetic"]
