"""What is mixed into every PySCF object that we wrap: mean fields, localizers and CASSCF."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pyscf import lib

from otr_gpu.solver.results import Result

# A class that can be imported, or the name, module and bases of one that PySCF composed.
Recipe = type | tuple[str, str, tuple["Recipe", ...]]


class TrustRegion:
    """Each host's subclass brings the `kernel`."""

    __name_mixin__ = "TrustRegion"
    # What `undo_trust_region` removes, and what a pickle or a deep copy leaves out.
    _own_attributes: ClassVar[tuple[str, ...]] = ("_outcome", "_trust_region_options")
    _unpickled: ClassVar[tuple[str, ...]] = ()
    _outcome: tuple[str, Result] | None = None

    @classmethod
    def _wrap(cls, method: Any, options: Mapping[str, Any]) -> Any:
        """Return a copy of `method` with this class mixed in. Wrapping again updates options."""
        wrapped = cls._independent_copy(method)
        wrapped._trust_region_options = {**getattr(method, "_trust_region_options", {}), **options}
        if not isinstance(wrapped, cls):
            lib.set_class(wrapped, (cls, type(wrapped)))
        return wrapped

    @staticmethod
    def _independent_copy(method: Any, /) -> Any:
        """Return a copy that a run can change without touching `method`."""
        return method.copy()

    @property
    def result(self) -> Any:
        """The Result of the last run. None before one, and after a change of class."""
        name, result = self._outcome or ("", None)
        return result if name == type(self).__name__ else None

    @result.setter
    def result(self, result: Result | None) -> None:
        self._outcome = None if result is None else (type(self).__name__, result)

    def reset(self: Any, mol: Any = None) -> Any:
        self.result = None
        super().reset(mol)  # type: ignore[misc]
        return self

    def undo_trust_region(self: Any) -> Any:
        """Return a copy that is the plain object again, with the present orbitals and energy."""
        mixin = next(cls for cls in type(self).__mro__ if TrustRegion in cls.__bases__)
        plain = lib.view(self._independent_copy(self), lib.drop_class(type(self), mixin))
        for name in self._own_attributes:
            vars(plain).pop(name, None)
        return plain

    def __reduce_ex__(self: Any, protocol: Any) -> Any:
        """Like PySCF's own `callback`, ours is left out of a pickle or a deep copy."""
        options = {**self._trust_region_options, "callback": None}
        state = {**self.__getstate__(), **dict.fromkeys(self._unpickled)}
        return (
            blank_instance,
            (_recipe_of(type(self)),),
            {**state, "_trust_region_options": options},
        )


def blank_instance(recipe: Recipe) -> Any:
    """Pickles refer to this function by its name and module."""
    return object.__new__(_class_of(recipe))


def _recipe_of(cls: type) -> Recipe:
    """Pickle finds a class by its name, and the classes of mixins exist under none."""
    if lib.misc._registered_classes.get((cls.__name__, cls.__bases__)) is not cls:
        return cls
    return cls.__name__, cls.__module__, tuple(map(_recipe_of, cls.__bases__))


def _class_of(recipe: Recipe) -> type:
    if isinstance(recipe, type):
        return recipe
    name, module, bases = recipe
    cls = lib.make_class(tuple(map(_class_of, bases)), name)
    cls.__module__ = module
    return cls
