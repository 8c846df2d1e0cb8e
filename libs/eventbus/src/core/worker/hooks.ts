import { messageOf } from '../errors.js';
import type { BusEvent } from '../event.js';
import { quote } from '../logger.js';
import type { Subscriber } from '../subscribers/subscriber.js';

/** A start hook that fails stops start-up. The others are only logged. */
export interface WorkerHooks {
  onInitialize?(): unknown;
  onStarted?(): unknown;
  onStopping?(): unknown;
  onStopped?(): unknown;
  onError?(event: BusEvent, error: unknown): unknown;
}

/** Calls someone's code at once, and only logs if it throws or rejects. */
export async function callHook(
  { bus, name }: Subscriber,
  hookName: string,
  hook: () => unknown,
): Promise<void> {
  try {
    await hook();
  } catch (error) {
    bus.log.repeated(
      'error',
      `${hookName} ${name}`,
      `${hookName} of ${quote(name)} failed: ${messageOf(error)}`,
    );
  }
}
