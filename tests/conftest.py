import garage  # noqa: F401  Before akro, which would print gym's notice.
import torch
from threadpoolctl import threadpool_limits

torch.set_num_threads(1)
threadpool_limits(1)
