//! A union-find straight on the mesh, which gives the same numbers as Cubulus.
//!
//! It scans the foreground once, as set bits, with provisional labels as image labellers use them,
//! and keeps its buffers between runs.

use cubulus::Connectivity;

#[derive(Default)]
pub struct Baseline {
    /// Label 0 is the background. Labels rise in scan order, and a root is its set's lowest.
    parent: Vec<u32>,
    sizes: Vec<u32>,
    /// The label of the latest cell at each vertex.
    at_vertex: Vec<u32>,
}

pub struct Mesh {
    pub corners: Vec<[u32; 3]>,
    pub neighbours: Vec<[u32; 3]>,
}

impl Baseline {
    fn root(&mut self, mut label: u32) -> u32 {
        while self.parent[label as usize] != label {
            let grandparent = self.parent[self.parent[label as usize] as usize];
            self.parent[label as usize] = grandparent;
            label = grandparent;
        }
        label
    }

    /// The label for a cell that touches these labels, of which any may be 0.
    #[inline]
    fn join(&mut self, touched: [u32; 4]) -> u32 {
        let mut label = touched.into_iter().max().unwrap_or(0);
        if label == 0 {
            label = self.parent.len() as u32;
            self.parent.push(label);
            self.sizes.push(0);
        } else if touched
            .into_iter()
            .fold(false, |any, other| any | ((other != 0) & (other != label)))
        {
            label = self.root(label);
            for other in touched.into_iter().filter(|&other| other != 0) {
                let other = self.root(other);
                self.parent[label.max(other) as usize] = label.min(other);
                label = label.min(other);
            }
        }
        self.sizes[label as usize] += 1;
        label
    }

    pub fn label(
        &mut self,
        mesh: &Mesh,
        values: &[f32],
        threshold: f32,
        connectivity: Connectivity,
        out: &mut [u32],
    ) {
        let n_cells = mesh.corners.len();
        self.parent.splice(.., [0]);
        self.sizes.splice(.., [0]);
        for (level, values) in values.chunks(n_cells).enumerate() {
            let (before, row) = out.split_at_mut(level * n_cells);
            let (below, row) =
                (&before[before.len().saturating_sub(n_cells)..], &mut row[..n_cells]);
            if connectivity == Connectivity::Vertex {
                self.at_vertex.clear();
                self.at_vertex.resize(n_cells / 2 + 8 * n_cells.isqrt() + 8, 0);
            }
            for (word, values) in values.chunks(64).enumerate() {
                row[word * 64..][..values.len()].fill(0);
                let mut bits = foreground(values, threshold);
                while bits != 0 {
                    let cell = word * 64 + bits.trailing_zeros() as usize;
                    bits &= bits - 1;
                    let under = below.get(cell).copied().unwrap_or(0);
                    row[cell] = if connectivity == Connectivity::Vertex {
                        let corners = mesh.corners[cell].map(|vertex| vertex as usize);
                        let [a, b, c] = corners.map(|vertex| self.at_vertex[vertex]);
                        let label = self.join([a, b, c, under]);
                        for vertex in corners {
                            self.at_vertex[vertex] = label;
                        }
                        label
                    } else {
                        // A later neighbour reads this cell's own 0, which spares a branch.
                        let [a, b, c] =
                            mesh.neighbours[cell].map(|other| row[cell.min(other as usize)]);
                        self.join([a, b, c, under])
                    };
                }
            }
        }
        let numbers = self.number();
        for label in out {
            *label = numbers[*label as usize];
        }
    }

    fn number(&mut self) -> Vec<u32> {
        let mut roots = Vec::new();
        for label in 1..self.parent.len() {
            let root = self.parent[self.parent[label] as usize];
            self.parent[label] = root;
            if root as usize == label {
                roots.push(u64::from(root));
            } else {
                self.sizes[root as usize] += self.sizes[label];
            }
        }
        for root in &mut roots {
            *root |= u64::from(!self.sizes[*root as usize]) << 32;
        }
        roots.sort_unstable();
        let mut numbers = vec![0; self.parent.len()];
        for (&root, number) in roots.iter().zip(1..) {
            numbers[root as u32 as usize] = number;
        }
        for label in 1..numbers.len() {
            numbers[label] = numbers[self.parent[label] as usize];
        }
        numbers
    }
}

/// Compares into bytes, which the compiler vectorises, and packs eight at a time.
fn foreground(values: &[f32], threshold: f32) -> u64 {
    let mut flags = [0; 64];
    for (flag, &value) in flags.iter_mut().zip(values) {
        *flag = u8::from(value >= threshold);
    }
    let pack =
        |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.as_chunks().0.iter().rev().fold(0, |word, eight| word << 8 | pack(eight))
}
