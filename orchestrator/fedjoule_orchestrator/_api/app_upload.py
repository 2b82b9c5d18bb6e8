"""Take the bundle that a run has asked its caller for."""

from collections.abc import AsyncIterator

from fedjoule import FedjouleError, InputError
from fedjoule_compat._bundle import BundleError, check_announced
from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._security.access_control import caller_name
from fedjoule_proto._wire import Reassembly
from fedjoule_proto.v1.operator_pb2 import AppUpload


async def receive_app(parts: AsyncIterator[AppUpload], registry: Registry) -> None:
    header = (await anext(parts, AppUpload())).header
    courier = registry.couriers.get(header.run_id)
    if not (courier and courier.is_wanted):
        raise InputError(f"no run {header.run_id[:80]!r} is waiting for its app.")
    if header.problem:
        courier.give_up(header.problem)
        return
    try:
        bundle = await _read(header, parts)
        await courier.take(bundle, header.digest, caller_name())
    except FedjouleError as error:
        courier.give_up(str(error))
        raise InputError(str(error)) from None


async def _read(header: AppUpload.Header, parts: AsyncIterator[AppUpload]) -> bytes:
    check_announced(header.digest, header.size_bytes)
    bundle = Reassembly(header.size_bytes)
    async for part in parts:
        try:
            bundle.add(part.chunk)
        except ValueError as error:
            raise BundleError(str(error)) from None
    return bundle.take()
