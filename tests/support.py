"""Paths and marks that many tests use."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
MODELS = ROOT / "models"
# The ready models without units, whose data are small enough to load many times.
SERIES = {path.stem: path for path in sorted(MODELS.glob("*.pomp")) if b"\nunit " not in path.read_bytes()}
SHARED = ROOT.parent / "shared"

needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the reference models are not beside the checkout"
)
