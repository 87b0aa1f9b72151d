"""Checks the manifest on standard input against the models that the Kubernetes client generates
from the API's OpenAPI schema. Prints each object's kind."""

import sys

import yaml
from kubernetes import client

PLAIN = {"str": str, "int": int, "bool": bool, "object": object}


def check(value, kind, path):
    if kind in PLAIN:
        assert isinstance(value, PLAIN[kind]), f"{path} is no {kind}"
    elif kind.startswith("list["):
        assert isinstance(value, list), f"{path} is no list"
        for item in value:
            check(item, kind[5:-1], path)
    elif kind.startswith("dict("):
        for key, item in value.items():
            check(item, kind[:-1].split(", ", 1)[1], f"{path}.{key}")
    else:
        model = getattr(client, kind)
        names = {key: name for name, key in model.attribute_map.items()}
        for key, item in value.items():
            assert key in names, f"{path}.{key} is unknown"
            check(item, model.openapi_types[names[key]], f"{path}.{key}")
        # This refuses an object that lacks a required member.
        model(**{names[key]: item for key, item in value.items()})


for document in yaml.safe_load_all(sys.stdin):
    version = document["apiVersion"].split("/")[-1].capitalize()
    check(document, version + document["kind"], document["kind"])
    print(document["kind"])
