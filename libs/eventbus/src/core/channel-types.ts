/**
 * An app's channels and their payloads. Declaring them is optional:
 *
 *     declare module 'socle-eventbus' {
 *       interface EventMap { 'orders.created': Order }
 *     }
 */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- apps fill it by declaration merging
export interface EventMap {}

/** A declared channel, or any string if none is declared. */
export type Channel = [keyof EventMap] extends [never] ? string : Extract<keyof EventMap, string>;

export type PayloadOf<C extends string> = C extends keyof EventMap ? EventMap[C] : unknown;
