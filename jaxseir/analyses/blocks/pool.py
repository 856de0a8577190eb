"""Who does the blocks: this machine's devices, or the workers of a cluster."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from jaxseir.analyses.blocks import local
from jaxseir.analyses.blocks.cluster import Cluster
from jaxseir.xla import describe_devices, find_devices

if TYPE_CHECKING:
    import distributed

#: A cluster's size changes from run to run, and finished blocks must still fit. So it counts as so many places.
_CLUSTER_PLACES = 8


class DevicePool:
    """The devices of the chosen kind, for work whose `width` is the runs times rows that a GPU could step together.

    Attributes:
        platform: The kind of device that was found.
        description: The same in words, for a summary.
        size: How many blocks are done at once.
    """

    def __init__(self, device: str, client: "distributed.Client | None", width: int) -> None:
        self._cluster = None if client is None else Cluster(client)
        if self._cluster is None:
            devices = find_devices(device, wide=local.is_wide(width))
            self._places = local.places(devices)
            self.platform, self.description, self.size = (
                devices[0].platform,
                describe_devices(devices),
                len(self._places),
            )
        else:
            self.platform, self.description = self._cluster.device(device, width)
            self.size = _CLUSTER_PLACES

    def run(self, jobs: Iterable[local.Job], model_key: str, report: Callable[[float], None]) -> local.Finished:
        """Yield each job's number and results as it finishes, and tell `report` the runs that are under way."""
        if self._cluster is None:
            return local.locally(jobs, self._places, report)
        return self._cluster.run(jobs, self.platform, model_key)
