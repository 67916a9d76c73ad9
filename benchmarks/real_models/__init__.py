"""Likelihoods of real data, written naively and with naive starts, and their maxima as other programs found them.

``MODELS[name]()`` builds one. In ``REFERENCES[name]``, ``source`` says where the figures come from, None is an entry
that is not compared, ``codes`` are the right return codes, and ``higher`` lists other maxima that are as good.
"""

import json
from pathlib import Path

from benchmarks.real_models import cross_section, time_series

MODELS = cross_section.MODELS | time_series.MODELS
REFERENCES = json.loads((Path(__file__).parent / "references.json").read_text())
