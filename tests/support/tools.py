"""Programs that some tests need."""

import json
import shutil
import subprocess

import jsonschema

from tests.support.data import ROOT, unavailable


def tool(name):
    return shutil.which(name) or unavailable(f"{name} is not on PATH")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=280, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def conforms(record, name):
    """Stricter than the published schema: a key that it does not list fails too."""

    def closed(node):
        if isinstance(node, dict):
            node = {key: closed(value) for key, value in node.items()}
            return node | {"additionalProperties": False} if "required" in node else node
        return node

    schema = json.loads((ROOT / f"deploy/schemas/{name}.schema.json").read_text())
    jsonschema.validate(record, closed(schema))
