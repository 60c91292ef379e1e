//! Gaussian-process regression over the unit square.

pub type Point = [f64; 2];

/// Length scales to choose from, for each dimension apart.
const SCALES: [f64; 4] = [0.15, 0.4, 1.0, 2.5];
/// Replay has no noise; this keeps the matrix well conditioned, and forgives small steps.
const JITTER: f64 = 1e-4;

pub struct Process {
    points: Vec<Point>,
    scales: Point,
    /// The rows of the covariance's lower Cholesky factor.
    factor: Vec<Vec<f64>>,
    /// The values less their mean, solved against the factor.
    whitened: Vec<f64>,
    mean: f64,
}

impl Process {
    /// Fits with the length scales under which the values are most likely.
    pub fn fit(points: &[Point], values: &[f64]) -> Self {
        let fits = SCALES
            .iter()
            .flat_map(|&x| SCALES.map(|y| Self::with_scales(points, values, [x, y])));
        fits.max_by(|a, b| a.likelihood().total_cmp(&b.likelihood()))
            .expect("there are scales to try")
    }

    fn with_scales(points: &[Point], values: &[f64], scales: Point) -> Self {
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        let mut process = Self {
            points: points.into(),
            scales,
            factor: Vec::new(),
            whitened: Vec::new(),
            mean,
        };
        for &point in points {
            let mut row = process.project(point);
            row.push((1.0 + JITTER - dot(&row, &row)).max(JITTER).sqrt());
            process.factor.push(row);
        }
        process.whitened = process.solve(values.iter().map(|value| value - mean));
        process
    }

    /// The mean and the standard deviation at a point.
    pub fn predict(&self, point: Point) -> (f64, f64) {
        let projected = self.project(point);
        let variance = self.variance() * (1.0 + JITTER - dot(&projected, &projected)).max(JITTER);
        (self.mean + dot(&projected, &self.whitened), variance.sqrt())
    }

    /// The most likely variance of the process as a whole.
    fn variance(&self) -> f64 {
        (dot(&self.whitened, &self.whitened) / self.points.len() as f64).max(1e-12)
    }

    /// Its logarithm, up to a constant.
    fn likelihood(&self) -> f64 {
        let determinant: f64 = self
            .factor
            .iter()
            .enumerate()
            .map(|(index, row)| row[index].ln())
            .sum();
        -determinant - self.points.len() as f64 * self.variance().ln() / 2.0
    }

    /// A point's Matérn 5/2 covariances with the known points, solved against the factor.
    fn project(&self, [x, y]: Point) -> Vec<f64> {
        self.solve(self.points.iter().map(|known| {
            let distance = 5_f64.sqrt()
                * ((known[0] - x) / self.scales[0]).hypot((known[1] - y) / self.scales[1]);
            (1.0 + distance + distance * distance / 3.0) * (-distance).exp()
        }))
    }

    fn solve(&self, right_side: impl Iterator<Item = f64>) -> Vec<f64> {
        let mut solution = Vec::with_capacity(self.factor.len() + 1);
        for (row, value) in self.factor.iter().zip(right_side) {
            solution.push((value - dot(row, &solution)) / row[solution.len()]);
        }
        solution
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_interpolates_and_is_less_sure_far_from_its_data() {
        let truth = |[x, y]: Point| (3.0 * x).sin() + y;
        let points: Vec<Point> = (0..16)
            .map(|i| [f64::from(i % 4) / 6.0, f64::from(i / 4) / 6.0])
            .collect();
        let process = Process::fit(
            &points,
            &points.iter().copied().map(truth).collect::<Vec<_>>(),
        );
        let ((near, near_spread), (_, far_spread)) =
            (process.predict([0.25, 0.25]), process.predict([1.0, 1.0]));
        assert!((near - truth([0.25, 0.25])).abs() < 0.02, "{near}");
        assert!(far_spread > 10.0 * near_spread);
    }
}
