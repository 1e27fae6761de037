import os
import subprocess
import sys

import pytest

import spatialpanel as sp
from spatialpanel.__main__ import main

FORMULA = "log(gsp) ~ W(log(gsp)) + log(pcap) + log(pc) + log(emp) + unemp | fe(state, year)"


@pytest.fixture
def files(produc, tmp_path):
    produc.data.to_csv(tmp_path / "data.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    sp.Weights(produc.W.sparse > 0, produc.W.ids).write(tmp_path / "states.gal")
    return [str(tmp_path / "data.csv"), str(tmp_path / "states.gal")]


def test_without_arguments_it_prints_the_produc_fit_and_its_impacts(produc):
    run = subprocess.run([sys.executable, "-m", "spatialpanel"], capture_output=True, text=True)
    result = sp.fit(FORMULA, produc.data, produc.W)
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout == f"{result.summary()}\n\n{result.impacts()}\n"


def test_files_give_the_same_fit_as_the_example(files, capsys):
    main([])
    expected = capsys.readouterr().out
    assert main([FORMULA, *files, "--standardize", "row", "--data-option", "decimal=,"]) == 0
    assert capsys.readouterr().out == expected


def test_weights_are_not_rescaled_unasked_and_it_says_so(files, capsys):
    assert main([FORMULA, *files]) == 0
    assert "used as given" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda files: ["log(gsp) ~ unmep | fe(state, year)", *files], "unemp"),
        (lambda files: [FORMULA, "absent.csv", files[1]], "absent.csv"),
        (lambda files: [FORMULA, files[0]], "W"),
        (lambda files: [FORMULA, *files, "--weights-option", "heder=true"], "header"),
    ],
)
def test_bad_input_gives_a_message_and_status_two(files, capsys, change, message):
    assert main(change(files)) == 2
    assert message in capsys.readouterr().err.partition("error: ")[2]


def test_output_to_a_closed_pipe_ends_without_a_traceback():
    read, write = os.pipe()
    os.close(read)
    command = [sys.executable, "-m", "spatialpanel"]
    done = subprocess.run(command, stdout=write, stderr=subprocess.PIPE, text=True, check=False)
    os.close(write)
    assert (done.returncode, done.stderr) == (1, "")
