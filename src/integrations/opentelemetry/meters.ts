import type { Attributes, BatchObservableResult, Meter, Observable } from '@opentelemetry/api';
import type { CacheEvents } from '../../cache/events.js';
import { type Labels, LOAD_BUCKETS, LOAD_DURATION_HELP } from '../telemetry/measures.js';
import type { Subject } from '../telemetry/subject.js';

/** Reports the subject's counts at each collection. Returns a function that stops. */
export function observe(subject: Subject, meter: Meter): () => void {
  const instruments = new Map(
    subject.measures.map((measure) => [measure.name, instrumentFor(measure, meter)]),
  );
  /** The flags that were 0 at the last collection. */
  let down = new Map<string, [Observable, Attributes]>();
  const report = (result: BatchObservableResult): void => {
    const samples = subject.read();
    const gone = down;
    down = new Map();
    for (const { name, kind } of subject.measures) {
      const instrument = instruments.get(name) as Observable;
      for (const [value, labels] of samples.get(name) ?? []) {
        const attributes = attributesOf(subject, labels);
        result.observe(instrument, value, attributes);
        if (kind !== 'flag') continue;
        const series = name + JSON.stringify(labels);
        gone.delete(series);
        if (value === 0) down.set(series, [instrument, attributes]);
      }
    }
    // A cumulative reader repeats a series' last value for ever, so one that ends must not end at 0.
    for (const [instrument, attributes] of gone.values()) result.observe(instrument, 1, attributes);
  };
  const unwatch = subject.watch();
  meter.addBatchObservableCallback(report, [...instruments.values()]);
  return () => {
    meter.removeBatchObservableCallback(report, [...instruments.values()]);
    unwatch();
  };
}

/** Records how long each load of a cache takes. Returns a function that stops. */
export function timeLoads(subject: Subject, meter: Meter): () => void {
  const histogram = meter.createHistogram('tierkeep.load.duration', {
    description: LOAD_DURATION_HELP,
    unit: 's',
    advice: { explicitBucketBoundaries: LOAD_BUCKETS },
  });
  const record = ({ duration, outcome }: CacheEvents['load']): void =>
    histogram.record(duration / 1000, attributesOf(subject, { outcome }));
  subject.cache?.on('load', record);
  return () => subject.cache?.off('load', record);
}

function instrumentFor(measure: Subject['measures'][number], meter: Meter): Observable {
  const name = `tierkeep.${measure.name}`;
  const options = { description: measure.help, unit: measure.unit ? 'By' : '' };
  if (measure.kind === 'count') return meter.createObservableCounter(name, options);
  if (measure.kind === 'level') return meter.createObservableUpDownCounter(name, options);
  return meter.createObservableGauge(name, options);
}

function attributesOf({ type, name }: Subject, labels: Labels | undefined): Attributes {
  const entries = Object.entries({ [type]: name, ...labels });
  return Object.fromEntries(entries.map(([label, value]) => [`tierkeep.${label}`, value]));
}
