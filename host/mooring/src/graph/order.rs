//! Sorts things that wait for each other into levels, without recursion.

/// `from` must come after `to`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Edge {
    pub(crate) from: usize,
    pub(crate) to: usize,
    /// It can be broken, and mended afterwards.
    pub(crate) optional: bool,
    /// Both may be on one level, if their order in it is kept.
    pub(crate) same_level: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Order {
    /// Everything with its level, each after what it waits for.
    pub(crate) sequence: Vec<(usize, usize)>,
    /// The positions of the edges that had to be broken.
    pub(crate) broken: Vec<usize>,
}

/// The order of `count` things, or one that is on a cycle of required edges.
pub(crate) fn order(count: usize, edges: &[Edge]) -> Result<Order, usize> {
    if edges.is_empty() {
        return Ok(Order { sequence: (0..count).map(|at| (at, 0)).collect(), broken: Vec::new() });
    }
    let (mut waiters, mut awaited) = (vec![Vec::new(); count], vec![Vec::new(); count]);
    // How many edges each still waits for: in all, and required ones.
    let mut open = vec![(0usize, 0usize); count];
    for (at, edge) in edges.iter().enumerate() {
        waiters[edge.to].push(at);
        awaited[edge.from].push(at);
        open[edge.from].0 += 1;
        open[edge.from].1 += usize::from(!edge.optional);
    }
    let mut ready: std::collections::VecDeque<_> =
        (0..count).filter(|at| open[*at].0 == 0).collect();
    let mut breakable: Vec<_> = (0..count).rev().filter(|at| open[*at].1 == 0).collect();
    let (mut order, mut levels, mut done) = (Order::default(), vec![0; count], vec![false; count]);
    while let Some(next) = ready.pop_front().or_else(|| breakable.pop()) {
        if std::mem::replace(&mut done[next], true) {
            continue;
        }
        order.broken.extend(
            awaited[next].iter().filter(|at| !done[edges[**at].to] || edges[**at].to == next),
        );
        order.sequence.push((next, levels[next]));
        for edge in waiters[next].iter().map(|at| edges[*at]).filter(|edge| !done[edge.from]) {
            levels[edge.from] = levels[edge.from].max(levels[next] + usize::from(!edge.same_level));
            let (all, required) = &mut open[edge.from];
            (*all, *required) = (*all - 1, *required - usize::from(!edge.optional));
            if *all == 0 {
                ready.push_back(edge.from);
            } else if *required == 0 {
                breakable.push(edge.from);
            }
        }
    }
    // What is left waits for a cycle; following required edges long enough ends on it.
    let Some(left) = done.iter().position(|done| !done) else { return Ok(order) };
    let onward = |at: &usize| {
        awaited[*at]
            .iter()
            .map(|at| edges[*at])
            .find(|edge| !edge.optional && !done[edge.to])
            .map(|edge| edge.to)
    };
    Err(std::iter::successors(Some(left), onward).take(count + 1).last().unwrap_or(left))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edge(from: usize, to: usize, optional: bool) -> Edge {
        Edge { from, to, optional, same_level: false }
    }

    #[test]
    fn a_cycle_is_broken_at_its_optional_edge() {
        let order = order(3, &[edge(0, 1, false), edge(1, 0, true), edge(2, 0, false)]).unwrap();
        assert_eq!((order.sequence, order.broken), (vec![(1, 0), (0, 1), (2, 2)], vec![1]));
    }

    #[test]
    fn a_cycle_of_required_edges_is_named_by_one_of_its_members() {
        let member =
            order(3, &[edge(0, 1, false), edge(1, 2, false), edge(2, 1, false)]).unwrap_err();
        assert!([1, 2].contains(&member));
    }
}
