"""PyTorch's Adam, with less around it."""

import inspect
from typing import Any

import torch
from torch.optim.adam import adam


class LeanAdam(torch.optim.Adam):
    """The same updates and the same saved state, through the fused kernel.

    PyTorch wraps an optimiser's methods for its compiler, whose import alone takes a tenth of a run. These are the
    same methods, unwrapped.
    """

    add_param_group = inspect.unwrap(torch.optim.Adam.add_param_group)
    state_dict = inspect.unwrap(torch.optim.Adam.state_dict)
    load_state_dict = inspect.unwrap(torch.optim.Adam.load_state_dict)

    def zero_grad(self, set_to_none: bool = True) -> None:
        if not set_to_none:
            return super().zero_grad(set_to_none)
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.grad = None
        return None

    def step(self, closure: Any = None) -> Any:
        group = self.param_groups[0]
        if closure or len(self.param_groups) > 1 or group["amsgrad"] or not group["params"][0].is_cpu:
            return super().step(closure)
        parameters = [parameter for parameter in group["params"] if parameter.grad is not None]
        states = [self.state[parameter] for parameter in parameters]
        with torch.no_grad():
            for parameter, state in zip(parameters, states, strict=True):
                if not state:
                    zeros = torch.zeros_like(parameter)
                    state.update(step=torch.tensor(0.0), exp_avg=zeros, exp_avg_sq=zeros.clone())
            adam(
                parameters,
                [parameter.grad for parameter in parameters],
                [state["exp_avg"] for state in states],
                [state["exp_avg_sq"] for state in states],
                [],
                [state["step"] for state in states],
                fused=True,
                beta1=group["betas"][0],
                beta2=group["betas"][1],
                **{name: group[name] for name in ("amsgrad", "lr", "weight_decay", "eps", "maximize")},
            )
        return None
