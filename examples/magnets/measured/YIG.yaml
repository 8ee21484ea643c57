# Fitted to neutron data in npj Quantum Mater. 2, 63. Its further constants, which are below 3 meV, are left out.
name: neutrons
positive: ferromagnetic
pairs: once
spins: unit
S: 5/2
exchange:
  - {distance: 3.46, J: -42.5}
  - {distance: 3.79, J: -3.25}
  # Of the eight bonds of 5.36 Å at an octahedral site, the two along its threefold axis.
  - {atoms: [13, 20], cell: [0, 0, 0], J: -6.9, equivalent: true}
