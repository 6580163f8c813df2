import type { Attributes, BatchObservableResult, Meter, Observable } from '@opentelemetry/api';
import type { CacheEvents } from '../../cache/events.js';
import { type Labels, LOAD_BUCKETS, LOAD_DURATION_HELP } from '../telemetry/measures.js';
import type { Subject } from '../telemetry/subject.js';

/** Reports the subject's counts at each collection. Returns a function that stops. */
export function observe(subject: Subject, meter: Meter): () => void {
  const instruments = new Map(
    subject.measures.map((measure) => [measure.name, instrumentFor(measure, meter)]),
  );
  const report = (result: BatchObservableResult): void => {
    const samples = subject.read();
    for (const [name, instrument] of instruments) {
      for (const [value, labels] of samples.get(name) ?? []) {
        result.observe(instrument, value, attributesOf(subject, labels));
      }
    }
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
