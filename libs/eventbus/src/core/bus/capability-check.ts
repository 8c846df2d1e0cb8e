import { EventBusError } from '../errors.js';
import { quote } from '../logger.js';
import type { SubscriberSpec } from '../subscribers/subscriber.js';
import type { EngineLink } from './engine-link.js';

/** Refuses a subscriber that asks for what its engine cannot give, instead of giving it less. */
export function checkCapabilities({ name, kind, options }: SubscriberSpec, link: EngineLink): void {
  const { engine } = link;
  const { startFrom = 'latest', group, broadcast } = options;
  const refuse = (wish: string, remedy: string): never => {
    throw new EventBusError(
      'UNSUPPORTED',
      `${quote(name)} asks for ${wish}, which engine ${quote(link.name)} (${link.type}) cannot give. ${remedy}`,
    );
  };
  if (kind === 'sync' && engine)
    refuse('sync delivery', 'Remove sync, or route the channel to the memory engine.');
  // Memory begins with the process, so its earliest and its latest are the same.
  const canStartThere =
    startFrom === 'latest' || (engine ? engine.capabilities.replay : startFrom === 'earliest');
  if (!canStartThere)
    refuse('a startFrom in the past', 'Remove startFrom, or use an engine that keeps a log.');
  if (engine && !link.isDurable && group !== undefined && !broadcast) {
    refuse(
      'a group to share the work',
      'Every instance gets every event there: remove group, or use a durable engine.',
    );
  }
}
