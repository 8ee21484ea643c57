"""`aiida-magnon setup`."""

from pathlib import Path

import click

from aiida_magnon.cli.commands import POSITIVE, Command


@click.command(cls=Command)
@click.option("--computer", metavar="LABEL", help="A computer from `verdi computer list`.  [default: localhost]")
@click.option("--pw", metavar="PATH", help="pw.x on that computer.  [default: found on its PATH]")
@click.option("--engine", metavar="PATH", help="magnon-engine on that computer.  [default: found on its PATH]")
@click.option("--prepend-text", metavar="COMMANDS", help="Shell commands to run before both, such as `module load`.")
@click.option(
    "--pseudos",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder of LDA, PBE or PBEsol .upf files, one for each element, to register as a family.",
)
@click.option("--family", metavar="LABEL", help="The label of that family.  [default: the folder's name]")
@click.option("--ecutwfc", type=POSITIVE, metavar="RY", help="The cutoff that the family needs.")
@click.option(
    "--ecutrho", type=POSITIVE, metavar="RY", help="That of the density.  [default: 4 ecutwfc; 8 if ultrasoft or PAW]"
)
def setup(
    computer: str | None,
    pw: str | None,
    engine: str | None,
    prepend_text: str | None,
    pseudos: Path | None,
    family: str | None,
    ecutwfc: float | None,
    ecutrho: float | None,
) -> None:
    """Register pw.x, the engine and pseudopotentials.

    Makes a profile (SQLite and ZeroMQ) if there is none. With --pseudos alone, the codes stay as they are.
    """
    if (pseudos is None) != (ecutwfc is None) or ((family or ecutrho) and pseudos is None):
        raise click.UsageError("--pseudos and --ecutwfc go together, and --family and --ecutrho need both.")
    if ecutrho and ecutwfc and ecutrho < 4 * ecutwfc:
        raise click.UsageError("--ecutrho must be at least 4 times --ecutwfc.")

    from aiida_magnon.cli import installation
    from aiida_magnon.cli.profile import open_profile
    from aiida_magnon.workchains.pseudos import install_example_families

    open_profile(create_as="magnon")
    if pseudos is None or any((computer, pw, engine, prepend_text)):
        programs = {installation.PW: pw, installation.ENGINE: engine}
        machine = installation.get_computer(computer or "localhost")
        for code in installation.register_codes(machine, programs, prepend_text or ""):
            click.echo(f"Code {code.full_label}: {code.filepath_executable}")
    if pseudos is None or ecutwfc is None:
        families = install_example_families()
    else:
        families = [installation.register_family(pseudos, family or pseudos.resolve().name, ecutwfc, ecutrho)]
    for group in families:
        click.echo(f"Family {group.label}: {' '.join(sorted(node.element for node in group.nodes))}")
