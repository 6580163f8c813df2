// Subscribes, and leaves at the first news. The process must then exit by itself.
import { natsBus } from '../../../src/integrations/nats/index.js';

function leaveAfter(state: string) {
  process.stdout.write(state);
  void leave();
}

const leave = natsBus({ servers: process.argv[2] }).subscribe({
  message() {},
  up: () => leaveAfter('up'),
  down: () => leaveAfter('down'),
});
