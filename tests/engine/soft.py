"""Ultrasoft and PAW hydrogen from ld1.x. Its unbound p and f channels give tiny cells the algebra of heavy atoms."""

from tests.formats.pwruns import generate_pseudo

_DECK = """&input
  zed = 1, rel = {relativity}, config = '1s1 2p-1 4f-1', iswitch = 3, dft = 'PZ', dx = 0.025, xmin = -5, rmax = 40
/
&inputp
  pseudotype = 3, file_pseudopw = 'made.UPF', lloc = -1, rcloc = 1.0, tm = .true., lpaw = .{paw}.,
  which_augfun = 'BESSEL', rmatch_augfun = 1.6
/
{count}
{channels}
"""
_S = "1S 1 0 1.00 0.00 1.20 1.60 {}", "1S 1 0 0.00 0.50 1.20 1.60 {}"
_P, _F = "2P 2 1 0.00 0.30 1.20 1.60 {}", "4F 4 3 0.00 0.50 1.40 1.60 {}"


def make_hydrogen(name, folder):
    """Write folder/pseudo/`name`. The words of a name such as H.rel-pz-paw.UPF say what it is."""
    words = name.split(".")[1].split("-")
    channels = [(line, 0.5) for line in _S] + [(_P, 0.5)] * ("rel" in words) + [(_P, 1.5)] + [(_F, 0)] * ("f" in words)
    deck = _DECK.format(
        relativity=2 * ("rel" in words),
        paw="paw" in words,
        count=len(channels),
        channels="\n".join(line.format(j * ("rel" in words)) for line, j in channels),
    )
    made = generate_pseudo(deck, folder)
    # ld1.x 6.7 writes some tables on one line, which is too long for its own pw.x.
    lines = [
        "\n".join(line.split()) if len(line) > 900 and "<" not in line else line
        for line in made.read_text().split("\n")
    ]
    made.with_name(name).write_text("\n".join(lines))
