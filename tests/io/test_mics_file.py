"""`mics.csv` as people save it."""

import numpy as np
import pytest

from audiobayes import AudioBayesError
from audiobayes.io.mics_file import read_positions

POSITIONS = [[-0.05, 0, 0], [0.05, 0.025, 0], [0, 0.1, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n-0.05,0,0\n0.05,0.025,0\n0,0.1,0\n",
        "-0.05, 0\n0.05, .025\n0, 1e-1",
        "\ufeffx;y;z\r\n-0,05;0;0\r\n0,05;0,025;0\r\n0;0,1;0\r\n;;\r\n",
        "Lab array, 2024\n\nname,Y,X\nleft,0,-0.05\n\nright,0.025,0.05\nfront,0.1,0\n",
        "mic,z [mm],x (cm),y_m\n1,0,-5,0\n2,0,5,0.025\n3,,0,0.1\n",
        "1,-0.05,0,0\n2,0.05,0.025,0\n3,0,0.1,0\n",
        'A,"-0,05","0"\nB,"0,05","0,025"\nC,"0","0,1"\n',
        "# x y z\n\u22120.05  0 0\n0.05 0.025   0\n0 0.1 0\n# 1 2 3\n",
        "Positions in millimetres\nMic 1\t-50\t0\nMic 2\t50\t25\nMic 3\t0\t100\n",
        "sep=;\nx in cm;y in cm\n-5;0\n50 mm;2,5\n0;10\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_same_positions_are_read(tmp_path, text, encoding):
    (tmp_path / "mics.csv").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(read_positions(tmp_path / "mics.csv"), POSITIONS)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "no rows"),
        (b"x,y,z\n0,0,0\n0.1,oops,0\n", "Line 3"),
        (b"x,y\n0,0\n0.1,0\n0.2,\n", "Line 4"),
        (b"x,y,z\n#DIV/0!,0,0\n0.1,0,0\n0.2,0,0\n", "Line 2"),
        (b"x,y,z\n0,05,0,0,0,0\n0,1,0,0,0,0\n", "semicolons"),
        (b"PK\x03\x04\x00\x00xl/workbook", "Save it as CSV"),
    ],
)
def test_a_bad_table_is_explained(tmp_path, content, words):
    (tmp_path / "mics.csv").write_bytes(content)
    with pytest.raises(AudioBayesError, match=words):
        read_positions(tmp_path / "mics.csv")
