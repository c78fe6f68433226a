"""`jaxsurv sweep` and `jaxsurv reproduce`, with kills, several devices and a cluster."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxsurv as js
from jaxsurv._cli import sweep_commands
from jaxsurv._simulation.published import comparison
from jaxsurv._simulation.published.tables import TABLES, find_table
from jaxsurv._simulation.sweeps.plan import make_plan
from tests import ROOT
from tests.results.test_output import run
from tests.simulation import toy

STUDY = """
scenario = "toy.py:normal"
estimators = {mean = "toy.py:unhurried"}
replicates = 96
chunk_size = 4
[values]
n = 30
[grid]
sd = [1, 2]
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    shutil.copy(toy.__file__, tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "marks").mkdir()
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # as here, for equal last digits
    monkeypatch.setenv("TOY_MARKS", str(tmp_path / "marks"))
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, [ROOT, ROOT / "kernels"])))
    return tmp_path / "study.toml"


def expected():
    scenario = js.scenarios.Custom(toy.normal, n=30)
    return js.sweep(scenario, {"sd": [1, 2]}, {"mean": toy.known_sd}, replicates=96).replicates


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_after_a_kill_on_three_devices_the_same_command_resumes(study):
    folder, table = study.with_suffix(".sweep"), study.with_name("summary.csv")
    devices = {"JAX_NUM_CPU_DEVICES": "3"}
    with subprocess.Popen(
        [sys.executable, "-m", "jaxsurv", "sweep", study], env=os.environ | devices
    ) as first:
        wait_for(lambda: first.poll() is not None or len(list(folder.glob("chunks/*.npz"))) >= 9)
        first.kill()
    assert 9 <= len(list(folder.glob("chunks/*.npz"))) < 48
    result = run("sweep", study, "--out", table, "--plot", study.with_name("bias.png"))
    assert "replicates are already done" in result.stderr
    assert "192 of 192 replicates, 0:00:00 left" in result.stderr
    assert_frame_equal(js.load(folder).replicates, expected(), check_exact=True)
    assert pd.read_csv(table)["model_variance"].tolist() == pytest.approx([1 / 30, 4 / 30])
    assert "different study" in run("sweep", study, "--seed", 1, code=2).stderr


@pytest.mark.slow
def test_every_device_gets_chunks():
    script = """
import jaxsurv as js
from jaxsurv._simulation.sweeps.programs import Runner
from tests.simulation import toy
used, run = set(), Runner.run
Runner.run = lambda self, *rest: used.add(rest[-1].id) or run(self, *rest)
js.sweep(toy.normal, None, toy.known_sd, replicates=12, chunk_size=2)
print(sorted(used))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    assert (
        subprocess.check_output(
            [sys.executable, "-c", script], cwd=ROOT, env=environment, text=True
        )
        == "[0, 1, 2]\n"
    )


def test_a_cluster_survives_the_death_of_a_worker(study):
    from distributed import LocalCluster

    marks, folder, killed = study.with_name("marks"), study.with_suffix(".sweep"), []

    def kill_a_busy_worker():
        wait_for(lambda: len(list(folder.glob("chunks/*.npz"))) >= 3)
        os.kill(int(next(marks.iterdir()).name), 9)
        killed.append(len(list(folder.glob("chunks/*.npz"))))

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, local_directory=study.parent, **options) as cluster:
        killer = threading.Thread(target=kill_a_busy_worker, daemon=True)
        killer.start()
        run("sweep", study, "--scheduler", cluster.scheduler_address)
        killer.join()
        with cluster.get_client() as client:
            again = js.sweep(
                toy.normal, {"n": [30], "sd": [1]}, toy.known_sd, replicates=96, scheduler=client
            )
    assert killed[0] < 48
    assert str(os.getpid()) not in os.listdir(marks)
    assert_frame_equal(js.load(folder).replicates, expected(), check_exact=True)
    assert again.replicates["estimate"].equals(expected()["estimate"][:96])


def test_sample_sizes_from_the_command_line(study):
    study.write_text(STUDY.replace("unhurried", "known_sd"))
    rows = json.loads(run("sweep", study, "--power", 0.8, "--replicates", 1000, "--json").stdout)
    assert all(abs(row["n"] - 31.4 * row["sd"] ** 2) < 1 + 4 * row["mc_se"] for row in rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenario = 'TimeErrors'", "Did you mean 'TimeError'"),
        ("scenario = 'TimeError'\nreplicate = 3", "Did you mean 'replicates'"),
        ("scenario = 'TimeError'\n[values]\nsd = -1", "not negative"),
        ("scenario = 'absent.py:draw'", "no file 'absent.py'"),
        ("scenario = ", "Cannot read the study"),
    ],
)
def test_a_bad_study(text, message, study):
    study.write_text(text)
    assert message in run("sweep", study, code=2).stderr


def test_the_error_of_a_difference_by_hand():
    ours = comparison.mean(np.array([1.0, 3.0, np.nan, 5.0, 7.0]))
    *_, mc_se, agrees = comparison.compare("cell", "mean", "8.5", ours, 100)
    assert mc_se == pytest.approx(np.sqrt(20 / 3 * (1 / 4 + 1 / 100) + 0.01 / 12))
    assert not agrees
    never = comparison.percent_within(np.full(50, 9.0), np.ones(50))
    *_, mc_se, agrees = comparison.compare("cell", "coverage", "3", never, 100)
    assert mc_se == pytest.approx(np.sqrt(2 * 98 * (1 / 50 + 1 / 100) + 1 / 12))
    assert agrees


def test_every_table_has_its_cells():
    assert sweep_commands._TABLES.split(", ") == list(TABLES)
    tables = [find_table(name) for name in TABLES]
    plans = [make_plan(table.scenario, table.cells, table.estimators, 0) for table in tables]
    assert [len(plan.cells) for plan in plans] == [24, 24, 30, 17, 192, 90, 90]
    assert "Did you mean" in run("reproduce", "zucker-2004-table3", code=2).stderr


def test_reproduce(tmp_path):
    result = run(
        "reproduce", "meier-2003-figure1", "--replicates", 64, "--out", tmp_path / "out.csv"
    )
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["cell", "quantity", "published", "ours", "mc_se", "agrees"]
    assert "10 of 10 figures agree" in result.stdout
    right = table.set_index("cell").loc[
        ["specificity 0.9, assumed 0.9", "sensitivity 0.6, assumed 0.6"]
    ]
    assert (right["ours"].abs() < 4 * right["mc_se"]).all()
