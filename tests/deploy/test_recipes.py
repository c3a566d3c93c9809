"""The recipes against their linter and schemas. `deploy/slurm/check.sh` runs the Slurm ones."""

import asyncio
import runpy
import shutil
import subprocess
import sys
import sysconfig
from importlib import metadata
from pathlib import Path

import aiohttp
import dask
import pytest
from distributed import Scheduler

from sr_dask.cli.parser import build_parser

yaml = pytest.importorskip("yaml", reason="PyYAML is not installed")
jsonschema = pytest.importorskip("jsonschema", reason="jsonschema is not installed")

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
# Off the import path, where dask-kubernetes would add its plug-in to every `dask` command.
SCHEMAS = Path(sys.prefix) / "schemas"
CRDS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"


def check_with(name, *arguments):
    tool = shutil.which(name, path=sysconfig.get_path("scripts")) or shutil.which(name)
    if tool is None:
        pytest.skip(f"{name} is not installed")
    done = subprocess.run([tool, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def manifest(kind):
    documents = yaml.safe_load_all((DEPLOY / "kubernetes" / "job.yaml").read_text())
    return next(document for document in documents if document["kind"] == kind)


def strict(schema):
    """Refuse unknown fields, as `kubectl apply` does."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    for part in [*schema.get("properties", {}).values(), *filter(None, [schema.get("items")])]:
        strict(part)
    return schema


def schema_errors(document):
    found = list(metadata.distributions(name="dask-kubernetes", path=[str(SCHEMAS), *sys.path]))
    if not found:
        pytest.skip(f"no schemas: pip install --no-deps --target {SCHEMAS} dask-kubernetes")
    text = found[0].locate_file(f"{CRDS}/{document['kind'].lower()}.yaml").read_text()
    definition = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    served = {f"{definition['group']}/{v['name']}": v["schema"] for v in definition["versions"]}
    schema = served[document["apiVersion"]]["openAPIV3Schema"]["properties"]["spec"]
    validator = jsonschema.Draft4Validator(strict(schema))
    return [f"{e.json_path}: {e.message}" for e in validator.iter_errors(document["spec"])]


def test_dockerfile_passes_hadolint():
    check_with("hadolint", "--failure-threshold", "style", DEPLOY / "Dockerfile")


def test_compose_file_fits_the_compose_specification():
    check_with("check-jsonschema", "--builtin-schema", "compose-spec", DEPLOY / "compose.yaml")


@pytest.mark.parametrize("kind", ["DaskJob", "DaskAutoscaler"])
def test_manifest_fits_the_operators_schema(kind):
    assert schema_errors(manifest(kind)) == []


def test_schema_check_finds_a_misspelt_field_deep_in_a_pod():
    job = manifest("DaskJob")
    job["spec"]["cluster"]["spec"]["worker"]["spec"]["containers"][0]["resources"]["limit"] = {}
    (error,) = schema_errors(job)
    assert "'limit'" in error


def test_autoscaler_and_service_name_the_jobs_cluster():
    job = manifest("DaskJob")
    selector = job["spec"]["cluster"]["spec"]["scheduler"]["service"]["selector"]
    assert selector["dask.org/cluster-name"] == job["metadata"]["name"]
    assert manifest("DaskAutoscaler")["spec"]["cluster"] == job["metadata"]["name"]


def test_kubernetes_job_gives_a_command_that_sr_dask_takes():
    (container,) = manifest("DaskJob")["spec"]["job"]["spec"]["containers"]
    program, *arguments = container["command"] + container["args"]
    assert (program, build_parser().parse_args(arguments).command) == ("sr-dask", "run")


def test_kubernetes_scheduler_answers_the_operator_and_its_probe():
    (container,) = manifest("DaskJob")["spec"]["cluster"]["spec"]["scheduler"]["spec"]["containers"]
    config = dask.config.collect_env({v["name"]: v["value"] for v in container["env"]})
    routes = "distributed.scheduler.http.routes"

    async def ask(*paths):
        async with (
            Scheduler(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0") as own,
            aiohttp.ClientSession(f"http://127.0.0.1:{own.http_server.port}") as session,
        ):
            return [await (await session.get(path)).text() for path in paths]

    probe = container["readinessProbe"]["httpGet"]["path"]
    with dask.config.set({routes: dask.config.get(routes, config=config)}):
        assert asyncio.run(ask(probe, "/api/v1/adaptive_target")) == ["ok", '{"workers": 0}']


@pytest.mark.parametrize(
    ("flags", "level"),
    [
        ("sse4_2 fma movbe xsave avx f16c abm bmi1 avx2 bmi2 avx512f", "x86-64-v3"),
        ("sse4_2 xsave avx f16c", None),
        ("fp asimd sve", None),
    ],
)
def test_the_images_kernels_are_chosen_only_where_they_can_run(flags, level):
    settings = runpy.run_path(str(DEPLOY / "portable_kernels.py"))["settings"]
    assert settings(f"flags\t\t: {flags}\n").get("NUMBA_CPU_NAME") == level
