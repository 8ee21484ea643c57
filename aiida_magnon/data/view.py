"""The node for a path map, a slice, a cut or a powder map."""

from typing import Any, Self

import numpy as np
from aiida import orm

from aiida_magnon.data.attributes import check_version, set_attributes
from aiida_magnon.spectra import View
from aiida_magnon.spectra.neutrons.view import Axis

_PLAIN = ("kind", "unit", "eta", "title", "caption")


class ViewData(orm.ArrayData):
    """Intensities as a spectrometer sees them. They are NaN where its neutrons do not reach."""

    @classmethod
    def from_view(cls, view: View, **attributes: Any) -> Self:
        node = cls()
        arrays = {f"axis_{index}": axis.values for index, axis in enumerate(view.axes)}
        arrays |= {f"other_{index}": values.astype(np.float32) for index, values in enumerate(view.others.values())}
        for name, values in (arrays | {"intensity": view.intensity, "hkl": view.hkl}).items():
            if values is not None:
                node.set_array(name, values)
        set_attributes(
            node,
            **{name: getattr(view, name) for name in (*_PLAIN, "cell", "fixed", "ticks", "warnings")},
            axes=[(axis.name, axis.unit) for axis in view.axes],
            other_etas=list(view.others),
            **attributes,
        )
        return node

    def get_view(self) -> View:
        check_version(self)
        values = self.base.attributes.all
        return View(
            **{name: values[name] for name in _PLAIN},
            axes=tuple(Axis(name, unit, self.get_array(f"axis_{i}")) for i, (name, unit) in enumerate(values["axes"])),
            intensity=self.get_array("intensity"),
            cell=np.array(values["cell"]),
            hkl=self.get_array("hkl") if "hkl" in self.get_arraynames() else None,
            fixed={name: (low, high) for name, (low, high) in values["fixed"].items()},
            ticks=tuple((place, name) for place, name in values["ticks"]),
            warnings=tuple(values["warnings"]),
            others={eta: self.get_array(f"other_{index}") for index, eta in enumerate(values["other_etas"])},
        )
