"""Strongly connected components, by Pearce's form of Tarjan's algorithm."""

import numpy as np

from ipi_petsc.kernels.compile import kernel, signed, u

DONE = np.iinfo(np.int32).max  # the mark of a node that is in a finished component, or not to be entered


@kernel
def strong_components(
    first_edge: np.ndarray,
    last_edge: np.ndarray,
    targets: np.ndarray,
    roots: np.ndarray,
    most: int,
    marks: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    path: np.ndarray,
) -> int:
    """Find the components of ``roots``, among the nodes whose mark is 0. Return their number.

    Component c is ``order[starts[c] : starts[c + 1]]``. It comes after all that it leads to, and its nodes are in the
    order in which the search left them. Return -1 as soon as one is known to have over ``most`` nodes.
    ``path`` is work space of shape (nodes, 3); ``order`` also holds, from its end, the nodes that wait for a component.
    """
    n_components = n_placed = n_waiting = n_open = 0
    end = len(order) - 1
    starts[0] = 0
    for root in roots:
        if marks[u(root)]:
            continue
        n_open += 1
        depth = 0
        node = u(root)
        edge = u(first_edge[u(root)])
        number = n_open
        low = marks[node] = number
        while True:
            stop = u(last_edge[node])
            while edge < stop and marks[targets[edge]]:
                low = min(low, marks[targets[edge]])
                edge += u(1)
            if n_open - low >= most:
                return -1
            marks[node] = low
            if edge < stop:
                path[u(depth), 0] = node
                path[u(depth), 1] = edge
                path[u(depth), 2] = number
                depth = depth + 1
                n_open = n_open + 1
                node = u(targets[edge])
                edge, number = u(first_edge[node]), n_open
                low = marks[node] = number
                continue
            if low < number:
                order[u(end - n_waiting)] = node
                n_waiting += 1
            else:
                size = n_open - number  # of those that wait for this node
                n_waiting, n_open = n_waiting - size, number - 1
                first, last = u(end - n_waiting - size + 1), u(end - n_waiting)
                for i in range(u(size // 2)):
                    order[first + i], order[last - i] = order[last - i], order[first + i]
                for i in range(u(size)):
                    marks[u(order[first + i])], order[u(n_placed) + i] = DONE, order[first + i]
                order[u(n_placed + size)], marks[node] = node, DONE
                n_placed, n_components = n_placed + size + 1, n_components + 1
                starts[u(n_components)] = n_placed
            if not depth:
                break
            depth -= 1
            node = u(path[u(depth), 0])
            edge = u(path[u(depth), 1])
            number = path[u(depth), 2]
            low = signed(marks[node])
    return n_components
