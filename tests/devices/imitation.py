"""An imitation of an accelerator, which computes on the CPU and notes what CUDA would have refused.

It must be registered before autograd first runs, and cannot be removed, so it needs a process of its own.
A fault is noted in ``FAULTS`` and the operation goes ahead, so that one run finds them all, even those
that the package would have caught as errors.
"""

import traceback
from functools import cache
from pathlib import Path

import torch
from torch.utils import backend_registration

import pyro_projnormal as pn
from pyro_projnormal.data import internals

NAME = "imitation"
FAULTS = []
PACKAGE = Path(pn.__file__).parent
# These take tensors from two devices. The last group takes its indices, the second argument, from either.
COPIES = {"copy_", "_to_copy", "_copy_from"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_", "_unsafe_index", "_unsafe_index_put"}


def is_supported():
    """Whether this torch lets a device be written in Python."""
    return hasattr(backend_registration, "_setup_privateuseone_for_python_backend")


def note(fault):
    """Record a fault with the innermost line of the package that led to it."""
    places = [frame for frame in traceback.extract_stack() if frame.filename.startswith(str(PACKAGE))]
    if places:
        fault = f"{Path(places[-1].filename).relative_to(PACKAGE)}:{places[-1].lineno}: {fault}"
    if fault not in FAULTS:
        FAULTS.append(fault)


class Backend(backend_registration._DummyBackendModule if is_supported() else object):
    """What ``torch.cuda`` is to CUDA. The device has a random state of its own."""

    generator = torch.Generator()
    device = None

    def manual_seed_all(self, seed):
        self.generator.manual_seed(seed)

    def get_rng_state(self, device=0):
        return self.generator.get_state()

    def set_rng_state(self, state, device=0):
        self.generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


class DeviceTensor(torch.Tensor):
    """A tensor on the imitation, whose numbers are in the CPU tensor ``numbers``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, numbers):
        wrapper = torch.Tensor._make_wrapper_subclass(
            cls,
            numbers.shape,
            strides=numbers.stride(),
            storage_offset=numbers.storage_offset(),
            dtype=numbers.dtype,
            device=Backend.device,
        )
        wrapper.numbers = numbers
        return wrapper

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return execute(operation, args, kwargs or {})

    def __repr__(self):
        return f"{self.numbers} on {NAME}"

    def __format__(self, spec):
        return format(self.numbers, spec)

    def __reduce_ex__(self, protocol):
        return DeviceTensor, (self.numbers,)

    def tolist(self):
        return self.numbers.tolist()

    def numpy(self, *, force=False):
        if not force:
            note("a tensor on the device is converted to NumPy")
        return self.numbers.detach().numpy()


def unwrapped(value, strays):
    """The value with its tensors on the CPU. Those that were there already are added to ``strays``."""
    kind = type(value)  # ``isinstance`` is slow for tensors, and this runs for every argument.
    if kind is DeviceTensor:
        return value.numbers
    if kind in (torch.Tensor, torch.nn.Parameter):
        strays.append(value)
    elif kind in (list, tuple):
        return [unwrapped(item, strays) for item in value]
    return value


def wrapped(value):
    """The result of an operation, with its tensors on the device."""
    if isinstance(value, torch.Tensor):
        return DeviceTensor(value)
    if isinstance(value, list | tuple):
        return type(value)(map(wrapped, value))
    return value


def check_devices(name, args, strays):
    """CUDA's rule: a CPU tensor may meet one on the device only as a scalar, an index, or in a copy."""
    if name in COPIES or name.startswith("new_") or name.endswith("_like"):
        return
    if name in INDEXING and isinstance(args[0], DeviceTensor):
        strays = [value for value in args[2:3] if type(value) is torch.Tensor]
    writes_to_cpu = name.endswith("_") and not isinstance(args[0], DeviceTensor)
    if writes_to_cpu or any(stray.dim() for stray in strays):
        note(f"{name} mixes the CPU with the device")


def with_device_generator(operation, args, kwargs):
    """Run a random operation on the device's random state, in place of the CPU's."""
    if kwargs.get("generator") is not None or any(isinstance(value, torch.Generator) for value in args):
        note(f"{operation.__name__} is given a CPU generator on the device")
        return operation(*args, **kwargs)
    cpu_state = torch.get_rng_state()
    torch.set_rng_state(Backend.generator.get_state())
    try:
        return operation(*args, **kwargs)
    finally:
        Backend.generator.set_state(torch.get_rng_state())
        torch.set_rng_state(cpu_state)


@cache
def describe(operation):
    """An operation's name, and whether it is random, works in place, and changes a shape in place."""
    name = operation.overloadpacket.__name__
    in_place = name.endswith("_") and not name.endswith("__")
    tags = operation.tags
    return name, torch.Tag.nondeterministic_seeded in tags, in_place, torch.Tag.inplace_view in tags


def execute(operation, args, kwargs):
    """Run one of torch's primitive operations, with an argument or its result on the device."""
    name, is_random, in_place, reshapes = describe(operation)
    strays = []
    cpu_args = unwrapped(args, strays)
    cpu_kwargs = {key: unwrapped(value, strays) for key, value in kwargs.items()}
    if strays:
        check_devices(name, args, strays)
    destination = kwargs.get("device")
    if destination is not None:
        cpu_kwargs["device"] = torch.device("cpu")
    leaves = destination is not None and destination.type == "cpu"

    if is_random and not leaves:
        result = with_device_generator(operation, cpu_args, cpu_kwargs)
    else:
        result = operation(*cpu_args, **cpu_kwargs)

    if "out" in kwargs:
        return kwargs["out"]
    if in_place:
        if reshapes:
            follow_layout(args[0])
        return args[0]
    if leaves:
        return result
    return wrapped(result)


def follow_layout(wrapper):
    """Give a wrapper the shape that an operation such as ``squeeze_`` has given its numbers."""
    numbers = wrapper.numbers
    with torch.no_grad(), torch._C._DisableTorchDispatch(), torch._C._PreserveDispatchKeyGuard():
        torch._C._set_meta_in_tls_dispatch_include(True)
        torch.ops.aten.as_strided_(wrapper, numbers.shape, numbers.stride(), numbers.storage_offset())


def factories():
    """The primitive operations that make a tensor from no other, such as ``zeros`` and ``randn``."""
    for full_name in torch._C._dispatch_get_all_op_names():
        namespace, _, name = full_name.partition("::")
        if namespace == "aten":
            packet, _, overload = name.partition(".")
            operation = getattr(getattr(torch.ops.aten, packet), overload or "default")
            arguments = operation._schema.arguments
            takes_device = any(argument.name == "device" for argument in arguments)
            if takes_device and not any("Tensor" in str(argument.type) for argument in arguments):
                yield operation


def register():
    """Add the device to torch, and return it."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
    for operation in factories():

        def kernel(*args, operation=operation, **kwargs):
            return execute(operation, args, kwargs)

        torch.library.impl(operation.name(), "PrivateUse1", kernel)

    @torch.library.impl("aten::_copy_from", "PrivateUse1")
    def copy_from(source, destination, non_blocking=False):
        return execute(torch.ops.aten.copy_.default, (destination, source), {})

    # A tensor on a real accelerator is no subclass, so it takes the hand-written backward passes.
    internals._PLAIN |= {DeviceTensor}
    torch.autograd.set_multithreading_enabled(False)
    Backend.device = torch.device(NAME, 0)
    return Backend.device
