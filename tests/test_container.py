"""The image's sources and the Kubernetes manifest. `.ci/image.py` builds and runs the image itself."""

import itertools
import subprocess
import sys
import zipfile

import kubernetes_validate
import pytest
import yaml

from opfd.settings import PREFIX, Settings
from tests.support import dockerfile
from tests.support.manual import DOCS, text_of

MANIFEST = list(yaml.safe_load_all((dockerfile.ROOT / "container" / "kubernetes.yaml").read_text()))
OBJECTS = {one["kind"]: one for one in MANIFEST}
POD = OBJECTS["Deployment"]["spec"]["template"]


def test_a_whole_wheel_is_built_from_the_files_that_the_dockerfile_copies(tmp_path):
    for _, keyword, argument in itertools.takewhile(lambda step: step[1] != "RUN", dockerfile.instructions()):
        if keyword == "COPY":
            dockerfile.copy(argument, tmp_path)
    subprocess.run([sys.executable, "-m", "hatchling", "build", "--target", "wheel"], cwd=tmp_path, check=True)
    with zipfile.ZipFile(*tmp_path.glob("dist/*.whl")) as wheel:
        assert {"opfd/web/examples/village.json", "opfd/store/migrations/env.py"} <= set(wheel.namelist())


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_the_manifest_fits_the_schema_of_kubernetes(version):
    assert [kubernetes_validate.validate(one, version, strict=True) for one in MANIFEST] == [version] * 3
    misspelt = OBJECTS["Deployment"] | {"spec": OBJECTS["Deployment"]["spec"] | {"replica": 1}}
    with pytest.raises(kubernetes_validate.ValidationError, match="replica"):
        kubernetes_validate.validate(misspelt, version, strict=True)


def test_the_manifest_fits_the_image_and_the_service(http):
    pod, defaults = POD["spec"], Settings.model_fields
    image = {keyword: argument for _, keyword, argument in dockerfile.instructions()}
    (container,), (scratch, volume) = pod["containers"], pod["volumes"]
    (port,), (mount, tmp) = container["ports"], container["volumeMounts"]
    assert port["containerPort"] == int(image["EXPOSE"]) == defaults["port"].default
    assert (mount["name"], mount["mountPath"]) == (volume["name"], image["VOLUME"])
    assert (tmp["name"], tmp["mountPath"]) == (scratch["name"], "/tmp")
    assert volume["persistentVolumeClaim"]["claimName"] == OBJECTS["PersistentVolumeClaim"]["metadata"]["name"]
    assert "{runAsUser}:{fsGroup}".format(**pod["securityContext"]) == image["USER"]
    command, pause_s = container["lifecycle"]["preStop"]["exec"]["command"]
    assert (command, int(pause_s) > 0) == ("sleep", True)
    assert pod["terminationGracePeriodSeconds"] >= int(pause_s) + defaults["drain_s"].default + 10
    assert {variable["name"].removeprefix(PREFIX).lower() for variable in container["env"]} <= set(defaults)
    assert OBJECTS["Service"]["spec"]["selector"] == POD["metadata"]["labels"]
    assert OBJECTS["Service"]["spec"]["ports"][0]["targetPort"] == port["name"]
    for probe in (container[f"{kind}Probe"]["httpGet"] for kind in ("startup", "readiness", "liveness")):
        assert (probe["port"], http.get(probe["path"]).status_code) == (port["name"], 200)


def test_neither_the_manifest_nor_its_manual_lets_two_releases_share_a_store():
    assert OBJECTS["Deployment"]["spec"]["strategy"] == {"type": "Recreate"}
    assert "Keep `strategy: Recreate`" in text_of(DOCS / "reference/container.md")
