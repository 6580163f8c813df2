// Lets the worker that took a request have every worker run a task, by way of the primary.
import type { Worker } from 'node:cluster';

type Message =
  | { type: 'ask' | 'run'; id: string; task: string }
  | { type: 'result' | 'results'; id: string; value: unknown[]; error?: string | undefined };

export type Tasks = Record<string, () => Promise<unknown>>;
export type EveryWorker<T extends Tasks> = <Name extends keyof T & string>(
  task: Name,
) => Promise<Awaited<ReturnType<T[Name]>>[]>;

/** In the primary. The demo ends when a worker does, so every question gets all its answers. */
export function relayTasks(workers: Worker[]): void {
  const open = new Map<string, { asker: Worker; value: unknown[]; error?: string | undefined }>();
  for (const worker of workers) {
    worker.on('message', (message: Message) => {
      if (message.type === 'ask') {
        open.set(message.id, { asker: worker, value: [] });
        for (const each of workers) each.send({ ...message, type: 'run' });
      }
      const question = open.get(message.id);
      if (message.type !== 'result' || question === undefined) return;
      question.error ??= message.error;
      if (question.value.push(...message.value) < workers.length) return;
      open.delete(message.id);
      const { asker, ...answer } = question;
      asker.send({ type: 'results', id: message.id, ...answer });
    });
  }
}

/** In a worker. The function returned resolves to each worker's result of a task. */
export function offerTasks<T extends Tasks>(tasks: T): EveryWorker<T> {
  const send = (message: Message) => process.send?.(message);
  const waiting = new Map<string, (value: unknown[], error?: string) => void>();
  process.on('message', (message: Message) => {
    const { id } = message;
    if (message.type === 'run') {
      tasks[message.task]?.().then(
        (value) => send({ type: 'result', id, value: [value] }),
        (error) => send({ type: 'result', id, value: [null], error: String(error) }),
      );
    } else if (message.type === 'results') {
      waiting.get(id)?.(message.value, message.error);
      waiting.delete(id);
    }
  });
  return (task) =>
    new Promise((resolve, reject) => {
      const id = crypto.randomUUID();
      waiting.set(id, (value, error) => (error ? reject(new Error(error)) : resolve(value as [])));
      send({ type: 'ask', id, task });
    });
}
