use fastrand::Rng;

use super::*;

/// From 1 up to 2 to the power of `bits`, with all magnitudes alike.
fn any(random: &mut Rng, bits: u32) -> usize {
    let most = 1 << random.u32(..=bits);
    random.usize(1..=most)
}

fn any_sizes(random: &mut Rng) -> Sizes {
    let [fixed, step, row, object, held, other_chunks] = [(); 6].map(|()| any(random, 30) - 1);
    let output_is_far = random.bool();
    Sizes {
        demands: Demands { fixed, step, row, object, output_is_far, ordered_strips: None },
        held,
        tile_chunks: any(random, 30),
        tiles_per_task: any(random, 6),
        tiles_in_row: any(random, 6),
        fetched: random.bool().then(|| any(random, 30)),
        steps_in_chunk: any(random, 12),
        other_chunks,
        step_values: any(random, 32),
        shares_chunks: random.bool(),
        by_columns: false,
    }
}

#[test]
fn no_plan_exceeds_its_budget_or_starves_a_stage() {
    for seed in 0..20_000 {
        let random = &mut Rng::with_seed(seed);
        let (sizes, threads, bytes) = (any_sizes(random), any(random, 8), any(random, 42) - 1);
        let Demands { step, row, object, .. } = sizes.demands;
        for retry in 0..=6 {
            let plan = Plan::share(&sizes, threads, Spare { bytes, retry });
            let rows = row + (plan.tasks - 1) * (sizes.task() - sizes.task_chunks());
            let charged = plan.steps * step + rows + plan.objects * object;
            let total = plan.reserved_bytes + charged + plan.waiting_bytes;
            assert!(total <= plan.least_bytes + bytes, "seed {seed}");
            // A batch whose steps cannot all be open would wait for ever.
            assert!(
                (1..=plan.steps.min(sizes.steps_in_chunk)).contains(&plan.batch),
                "seed {seed}"
            );
            assert!(plan.tasks > 0 && plan.objects > 0, "seed {seed}");
            assert_eq!(plan.read_ahead > 0, sizes.fetched.is_some(), "seed {seed}");
            assert!(retry < 6 || plan.is_least(), "seed {seed}: the retries must end");
        }
        let ample = Plan::share(&sizes, threads, Spare { bytes: 1 << 60, retry: 0 });
        assert!(ample.tasks >= threads && ample.batch == sizes.steps_in_chunk, "seed {seed}");
    }
}
