"""The deployment files, and the programs that they are tested with."""

import shutil
from pathlib import Path
from typing import Any

import pytest
import yaml

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def read_yaml(path: Path) -> Any:
    return yaml.safe_load(path.read_text())


def program(name: str, package: str) -> str:
    return shutil.which(name) or pytest.skip(f"{name} is not installed; Debian's {package} package has it")
