"""The settings that the command line makes for its own process."""

import subprocess
import sys

OPTIONS = """
import os
from jaxsl.app.cli import runtime
from jaxlib.xla_client import generate_pjrt_gpu_plugin_options as options
for _ in range(2):
    runtime.start()
    print(options().get("preallocate"))
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "true"
"""


def test_a_gpu_is_asked_for_memory_only_as_needed_unless_the_user_says_otherwise(environment):
    environment.pop("XLA_PYTHON_CLIENT_PREALLOCATE", None)
    assert subprocess.check_output([sys.executable, "-c", OPTIONS], env=environment).split() == [b"False", b"True"]
