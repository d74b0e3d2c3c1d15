"""The public data sets, which are not shipped. docs/benchmarks.md says where each comes from."""

import json
from pathlib import Path

import numpy as np


class MissingData(Exception):
    pass


def find(folder, name):
    path = Path(folder or ".") / name
    if not path.is_file():
        raise MissingData(
            f"{name} is missing. docs/benchmarks.md says where to get it; pass its folder as "
            "--data."
        )
    return path


def read_csv(folder, name):
    return np.loadtxt(find(folder, name), delimiter=",", skiprows=1, encoding="utf-8-sig")


def read_json(folder, name):
    return json.loads(find(folder, name).read_text("utf-8-sig"))


def read_or_exit(folder, name):
    try:
        return read_csv(folder, name)
    except MissingData as error:
        raise SystemExit(str(error)) from None
