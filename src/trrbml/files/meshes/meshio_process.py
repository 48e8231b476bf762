"""This script reads ``PATH`` with meshio's reader for ``FORMAT``, and pickles it to ``OUT``."""

import pickle
import sys
from pathlib import Path


def main(file_format: str, path: str, out: str) -> None:
    from meshio._helpers import reader_map

    try:
        result = reader_map[file_format](path)
    except ModuleNotFoundError as error:
        result = f"this format needs another package: pip install {error.name}"
    except Exception as error:
        cause = " ".join(f"{type(error).__name__} {error}".split())[:160]
        result = f"meshio cannot read this as {file_format} ({cause})"
    with Path(out).open("wb") as file:
        pickle.dump(result, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
