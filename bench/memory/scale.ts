import type { BenchContext } from '../harness/benchmark.js';
import { bytes, count, duration } from '../harness/numbers.js';
import { chooseContenders } from '../harness/options.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import { judgeLevel, judgeStall, LEVEL } from './limits.js';
import type { create } from './scale-worker.js';

const CALLS = { set: 'set, filling', get: 'get, scattered', evict: 'set, evicting' } as const;
const REMOVALS = {
  sweep: 'sweep of all',
  clear: 'clear',
  tenth: 'pattern delete of a tenth',
  all: 'pattern delete of the rest',
} as const;

const entriesOf = Object.entries as <T>(labels: T) => [keyof T, string][];

async function measure(testbed: Testbed, contender: string, few: number, many: number) {
  const worker = await testbed.worker<typeof create>('memory/scale-worker', { contender });
  // A warm-up, or the smaller size would pay for compiling and make the larger look level.
  await worker.call('measure', few / 2);
  return { small: await worker.call('measure', few), large: await worker.call('measure', many) };
}

export async function scale(bench: BenchContext): Promise<void> {
  const { options, report } = bench;
  const few = options.quick ? 1000 : 100_000;
  const many = 10 * few;
  for (const contender of chooseContenders(options, ['tierkeep', 'tierkeep/tinylfu'])) {
    report.heading(`${contender} at ${count(few)} and ${count(many)} entries (scale)`);
    const { small, large } = await withTestbed(bench, 'scale', (testbed) =>
      measure(testbed, contender, few, many),
    );
    report.table(
      [
        'Operation',
        ...[few, many].map((size) => `Per entry, ${count(size)}`),
        ...[few, many].map((size) => `Longest stall, ${count(size)}`),
      ],
      [
        ['heap beyond key and value', bytes(small.bytes), bytes(large.bytes)],
        ...entriesOf({ ...CALLS, ...REMOVALS }).map(([field, label]) => {
          const [a, b] = [small[field], large[field]];
          return [label, ...[a.time, b.time, a.stall, b.stall].map(duration)];
        }),
      ],
    );

    const at = `scale: ${contender}`;
    const growth = `${count(many)} to ${count(few)}`;
    judgeLevel(report, `${at}, bytes per entry, ${growth}`, large.bytes / small.bytes, LEVEL.bytes);
    for (const [field, label] of entriesOf(CALLS)) {
      judgeLevel(
        report,
        `${at}, ${label}, ${growth}`,
        large[field].time / small[field].time,
        LEVEL.time,
      );
    }
    for (const [field, label] of entriesOf(REMOVALS)) {
      judgeStall(
        report,
        `${at}, stall in ${label}`,
        Math.max(small[field].stall, large[field].stall),
      );
    }
  }
  report.text(
    'A stall is the longest gap between two turns of the event loop, garbage collection included.',
    'The set and get calls give up the loop after every 500. A sweep pauses between its slices, and',
    'its time includes the pauses.',
  );
}
