//! Lines, areas and bars in a frame.

use super::scale::Scale;
use super::svg::{Frame, Key, LEFT, RIGHT, colour, marker};
use crate::statistics::{Estimate, round};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Style {
    #[default]
    Lines,
    /// Lines with a marker and an interval at each point.
    Curves,
    Dots,
    /// Areas on top of each other; all series have the same x values.
    Stacked,
    /// Side by side, at the x values 0, 1, 2 and so on.
    Bars,
}

pub struct Series {
    pub name: String,
    pub points: Vec<(f64, Estimate)>,
}

impl Series {
    pub fn new(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let points = points
            .into_iter()
            .filter(|(x, y)| x.is_finite() && y.is_finite());
        Self {
            name: name.into(),
            points: points
                .map(|(x, mean)| (x, Estimate { mean, margin: None }))
                .collect(),
        }
    }
}

#[derive(Default)]
pub struct Chart {
    pub title: String,
    pub x_label: String,
    pub y_label: String,
    pub style: Style,
    /// By default, from zero to the last point.
    pub x_scale: Option<Scale>,
    pub log: bool,
    pub series: Vec<Series>,
    /// Each series' colour and marker, by number; by default its own place.
    pub looks: Vec<usize>,
    /// A named level, drawn as a dashed line.
    pub rule: Option<(String, f64)>,
}

impl Chart {
    /// None when there is nothing to draw.
    pub fn draw(mut self) -> Option<String> {
        self.series.retain(|series| !series.points.is_empty());
        if self.style == Style::Stacked {
            self.stack();
        }
        let points = || self.series.iter().flat_map(|series| &series.points);
        let last = points().map(|(x, _)| *x).reduce(f64::max)?;
        let means = points()
            .map(|(_, y)| y.mean)
            .chain(self.rule.iter().map(|(_, level)| *level));
        // Intervals from two or three repeats can dwarf the data; those are cut off at the frame.
        let reach = means.clone().fold(0.0, |most, mean| mean.abs().max(most)) / 4.0;
        let ends = points().flat_map(|(_, y)| y.margin.map(|margin| y.mean + margin.min(reach)));
        let y_scale = if self.log {
            Scale::logarithmic(means)
        } else {
            Scale::linear(means.chain(ends))
        };
        let marked = matches!(self.style, Style::Curves | Style::Dots);
        let named = self
            .series
            .iter()
            .enumerate()
            .filter(|(_, series)| !series.name.is_empty());
        let legend: Vec<_> = named
            .map(|(index, series)| Key {
                name: &series.name,
                colour: colour(self.look(index)),
                marker: (marked || self.style == Style::Lines && series.points.len() == 1)
                    .then_some(self.look(index)),
            })
            .collect();

        let mut frame = Frame::new(
            &self.title,
            &legend,
            self.x_scale.clone().unwrap_or_else(|| Scale::up_to(last)),
            y_scale,
        );
        let mut order: Vec<_> = self.series.iter().enumerate().collect();
        if self.style == Style::Stacked {
            order.reverse();
        }
        order
            .into_iter()
            .for_each(|(index, series)| self.draw_series(&mut frame, index, series));
        if let Some((name, level)) = &self.rule {
            let y = frame.y(*level);
            frame.add(&format!(
                r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#222" stroke-dasharray="6 4"/>"##
            ));
            frame.text(
                RIGHT - 4.0,
                y - 5.0,
                r##"text-anchor="end" stroke="#fff" stroke-width="3" paint-order="stroke""##,
                name,
            );
        }
        Some(frame.finish(&self.x_label, &self.y_label))
    }

    fn look(&self, index: usize) -> usize {
        self.looks.get(index).copied().unwrap_or(index)
    }

    fn stack(&mut self) {
        let mut sums = vec![0.0; self.series.first().map_or(0, |series| series.points.len())];
        for series in &mut self.series {
            for ((_, y), sum) in series.points.iter_mut().zip(&mut sums) {
                *sum += y.mean;
                y.mean = *sum;
            }
        }
    }

    fn draw_series(&self, frame: &mut Frame, index: usize, series: &Series) {
        let (colour, zero) = (colour(self.look(index)), frame.y(0.0));
        let places: Vec<_> = series
            .points
            .iter()
            .map(|(x, y)| (frame.x(*x), frame.y(y.mean)))
            .collect();
        let line = places
            .iter()
            .map(|(x, y)| format!("{x:.1} {y:.1}"))
            .collect::<Vec<_>>()
            .join(" ");
        match self.style {
            Style::Stacked => {
                let (first, last) = (places[0].0, places[places.len() - 1].0);
                frame.add(&format!(r#"<path d="M{first:.1} {zero:.1} {line} {last:.1} {zero:.1}z" fill="{colour}"/>"#));
            }
            Style::Lines | Style::Curves => {
                frame.add(&format!(r#"<path d="M{line}" fill="none" stroke="{colour}" stroke-width="1.8" stroke-linejoin="round"/>"#));
            }
            Style::Dots | Style::Bars => {}
        }
        let count = self.series.len() as f64;
        let bar = ((frame.x(0.4) - frame.x(-0.4)) / count).min(72.0);
        for (&(x, y), (_, estimate)) in places.iter().zip(&series.points) {
            if self.style == Style::Bars {
                let left = x + (index as f64 - count / 2.0) * bar;
                frame.add(&format!(
                    r#"<path d="M{left:.1} {zero:.1}V{y:.1}h{:.1}V{zero:.1}z" fill="{colour}"/>"#,
                    bar * 0.94
                ));
                interval(frame, left + bar * 0.47, *estimate, "#222");
                if self.series.len() == 1 && estimate.margin.is_none() && bar > 30.0 {
                    frame.text(
                        x,
                        y.min(zero) - 4.0,
                        r#"text-anchor="middle""#,
                        &round(estimate.mean),
                    );
                }
            } else if matches!(self.style, Style::Curves | Style::Dots) || places.len() == 1 {
                interval(frame, x, *estimate, colour);
                frame.add(&marker(self.look(index), x, y, colour));
            }
        }
    }
}

/// An end that the frame cuts off has no cap.
fn interval(frame: &mut Frame, x: f64, Estimate { mean, margin }: Estimate, colour: &str) {
    let Some(margin) = margin else { return };
    let ends = [frame.y(mean - margin), frame.y(mean + margin)];
    let inside = ends.iter().filter(|&&y| frame.top < y && y < frame.bottom);
    let caps: String = inside
        .map(|y| format!("M{:.1} {y:.1}h6", x - 3.0))
        .collect();
    frame.add(&format!(
        r#"<path d="M{x:.1} {:.1}V{:.1}{caps}" stroke="{colour}" opacity="0.6"/>"#,
        ends[0], ends[1]
    ));
}
