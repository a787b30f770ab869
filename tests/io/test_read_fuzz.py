"""Whatever a file holds, reading gives data or a DataError."""

import random

import pytest

import smcjs

STORED = (
    '/* smcjs format 1 {"times": [1, 2, 3], "intervals": [1, 2], "initial_age": 0, "groups": '
    '[{"s": "F"}], "covariates": ["r"], "levels": {"s": ["F"], "r": ["a", "b"]}, "occasions": '
    '{"time": [1], "e": ["x"]}, "occasion_levels": {"e": ["x"]}} */\n110 1 1;\n011 2 2;\n'
)
SAMPLES = [
    ("/* a */\n110 1 0 2.5;\n0.1 0 -2 3;\n", {"groups": 2, "covariates": ["m"]}),
    ("proc chmatrix occasions=3 groups=2;\ntime interval 1 2;\n110 1 0;\nglabel(1)=a;\n", {}),
    (STORED, {}),
    ("H: S: RC: $COV:s\n1 1 0 2 0 m\n0 1 1 1 -1 f\n", {}),
    ("0110\n1011\n", {}),
    ("1 1 0\n0 1 1\n1 0 0\n", {}),
    ('"",ch,freq,m\n1,011,2,"1,5"\n2,110,1,NA\n', {"initial_age": "m"}),
    ("T\ny1;y2;y4;s\n1;0;1;a\n0;1;1;b\n", {}),
    ("i,t,x\na,1,0\na,2,1\nb,2,\n", {"id": "i", "time": "t", "lost": "x"}),
    ("i,t,s\na,13/1/2001,m\na,2002-03-04,f\n", {"id": "i", "time": "t", "period": "month"}),
    ("g,release,released,2,3\na,1,9,4,1\na,2,6,,2\n", {}),
    ("time,marked,recaptured,last_seen\n1,5,0,2\n2,0,3,3\n", {}),
]
PIECES = [
    *(bytes([byte]) for byte in b"0011229.,,;; \t\n\n\r\"'-/*=:aE\x00\xe9\xff"),
    *(
        text.encode()
        for text in ["", "NA", "inf", "1e999", "9" * 30, "²", "ch", "H:", "proc ", "[]"]
    ),
]


@pytest.mark.filterwarnings("ignore::smcjs.DataWarning")
@pytest.mark.parametrize("seed", range(len(SAMPLES)))
def test_damaged_files(seed, tmp_path):
    text, options = SAMPLES[seed]
    rng, outcomes = random.Random(seed), set()
    for trial in range(80):
        content = bytearray(text.encode())
        for _ in range(trial % 4):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.choice([0, 0, 1, 1, 3, 12])] = rng.choice(PIECES)
        path = tmp_path / rng.choice(["a.txt", "a.inp"])
        path.write_bytes(content)
        try:
            data = smcjs.read(path, **options)
        except smcjs.DataError as error:
            assert str(error).startswith(f"{path.name}: ")
            outcomes.add("refused")
        else:
            assert data.n_occasions >= 2
            assert len(data.to_frame()) > 0
            outcomes.add("read")
    assert outcomes == {"read", "refused"}
