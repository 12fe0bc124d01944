// SPDX-License-Identifier: GPL-2.0

//! The charts: a run over time, and a sweep over its values.

use super::{
    activity::{Activity, Mark, Span, SLOTS},
    plot::Plot,
};
use crate::sweep::{Point, Sweep};

/// More faults than this share a row for each kind.
const MAX_FAULT_ROWS: usize = 8;

/// Faults at the top, throughput under them, and what the cluster did at the bottom.
pub(super) fn draw(activity: &Activity) -> String {
    let mut plot = Plot::new(0.0..activity.duration);
    draw_faults(&mut plot, activity);
    let top = plot.height;
    draw_throughput(&mut plot, activity);
    plot.height += 8.0;
    for (lane, marks) in &activity.lanes {
        let total: usize = marks.iter().map(|mark| mark.count).sum();
        let most = marks.iter().map(|mark| mark.count).max().unwrap_or(1);
        let row = plot.row(lane.label, &total.to_string());
        for (slot, Mark { count, at, example }) in
            marks.iter().enumerate().filter(|it| it.1.count > 0)
        {
            let left = plot.x(activity.duration * slot as f64 / SLOTS as f64);
            // One event must still show beside thousands.
            let height = (row.end - row.start) * (0.35 + 0.65 * *count as f64 / most as f64);
            let others = if *count > 1 { format!(", and {} more", count - 1) } else { "".into() };
            let hint = format!("{at:.1} s: {}{others}", example.trim());
            plot.rectangle(lane.class, left..left + 4.0, row.end - height..row.end, &hint);
        }
    }
    for Span { from, until, .. } in &activity.faults {
        let (left, y) = (plot.x(*from), top + 30.0..plot.height);
        plot.path("onset", &format!("M{left:.1} {:.1}V{:.1}", y.start, y.end));
        if let Some(until) = until {
            plot.rectangle("fault shade", left..plot.x(*until), y, "");
        }
    }
    plot.finish("seconds", 0.0, "Throughput over time, with faults and their effects")
}

fn draw_faults(plot: &mut Plot, activity: &Activity) {
    let is_crowded = activity.faults.len() > MAX_FAULT_ROWS;
    let mut rows: Vec<(&str, Vec<&Span>)> = Vec::new();
    for span in &activity.faults {
        let label = if is_crowded { span.kind } else { &span.label };
        match rows.iter_mut().find(|row| row.0 == label) {
            Some((_, spans)) => spans.push(span),
            None => rows.push((label, vec![span])),
        }
    }
    if !rows.is_empty() {
        plot.heading("Faults");
    }
    for (label, spans) in rows {
        let row = plot.row(label, "");
        for span in spans {
            let (left, right) =
                (plot.x(span.from), plot.x(span.until.unwrap_or(activity.duration)));
            let hint = format!("{:.1} s: {}, for {}", span.from, span.label, span.length());
            let y = row.start + 2.0..row.end - 4.0;
            plot.rectangle("fault span", left..right.max(left + 3.0), y, &hint);
        }
    }
}

fn draw_throughput(plot: &mut Plot, activity: &Activity) {
    let Activity { rates, window, duration, .. } = activity;
    plot.heading(&format!("Operations per second, averaged over {} s", *window as f32));
    let scale = plot.scale(170.0, rates.iter().copied().fold(0.0, f64::max), 0.0);
    let mut steps = String::new();
    for (count, &rate) in (1..).zip(rates) {
        let end = if count == rates.len() { *duration } else { count as f64 * window };
        steps += &format!("V{:.1}H{:.1}", scale.y(rate), plot.x(end));
    }
    let (left, floor) = (plot.x(0.0), scale.y(0.0));
    plot.path("area", &format!("M{left} {floor}{steps}V{floor}Z"));
    plot.path("line", &format!("M{left} {:.1}{steps}", scale.y(rates[0])));
}

/// Evictions and stalls over the values, with the onsets shaded.
pub(super) fn draw_sweep(sweep: &Sweep) -> String {
    let (low, high) = (sweep.runs[0].value, sweep.runs[sweep.runs.len() - 1].value);
    let mut plot = Plot::new(low.into()..high.max(low + 1).into());
    let mut series = |heading: &str, least_step: f64, figure: fn(&Point) -> f64| {
        plot.heading(heading);
        let scale =
            plot.scale(110.0, sweep.runs.iter().map(figure).fold(1.0, f64::max), least_step);
        let place =
            |plot: &Plot, point: &Point| (plot.x(point.value.into()), scale.y(figure(point)));
        let corners = sweep.runs.iter().map(|point| place(&plot, point));
        let corners: Vec<_> = corners.map(|(x, y)| format!("{x:.1} {y:.1}")).collect();
        plot.path("line", &format!("M{}", corners.join("L")));
        for point in &sweep.runs {
            let class = if point.evicted_clients > sweep.always_evicted { "bad" } else { "info" };
            let ((x, y), hint) =
                (place(&plot, point), format!("{}: {}", point.value, figure(point)));
            plot.shape(&format!("circle class={class} cx={x:.1} cy={y:.1} r=4"), &hint);
        }
    };
    series("Evicted clients", 1.0, |point| point.evicted_clients as f64);
    series("Longest stall, in seconds", 0.0, |point| point.report.longest_stall);
    for onset in &sweep.onsets {
        let [safe, evicting] = [onset.safe, onset.evicting].map(|value| plot.x(value.into()));
        plot.rectangle("bad shade", safe.min(evicting)..safe.max(evicting), 30.0..plot.height, "");
    }
    plot.finish(&sweep.variable, 1.0, "Evicted clients and longest stall for each value")
}
